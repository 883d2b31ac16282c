"""What a good answer is, for cells, series and events: splits, simple answers, measures, transforms and roles."""
