"""Which defaults a baseline takes."""

from typing import Any


def settled(given: dict[str, Any], published: dict[str, Any], for_sparse_data: dict[str, Any]) -> list[Any]:
    """The settings in the order of `given`, where None means that one was left out.

    The published defaults suit dense data: on a sparse table they shrink most rows to zero. So with no setting given,
    those for sparse data apply. With any, the method is the published one, and the rest keep its defaults.
    """
    chosen = {name: value for name, value in given.items() if value is not None}
    return list((given | published | (chosen or for_sparse_data)).values())
