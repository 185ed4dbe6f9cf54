"""Channel sources, file formats and axis layouts. Nothing here knows of the estimators."""
