"""`siita inspect`, which answers from the file's manifest, without loading JAX."""

from pathlib import Path

from absl.flags import FlagValues

import siita_jax
from siita_jax.model.file.archive import stored_description


def inspect(flags: FlagValues) -> None:
    print(stored_description(Path(flags.model)) or siita_jax.Model.load(flags.model).describe())
