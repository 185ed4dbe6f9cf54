name: panel # the data set's own uniform panel
