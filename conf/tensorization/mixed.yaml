# For 8 x 8 x 512. Set tensorization.sizes for any other split.
name: mixed
sizes: [[2, 4], [8], [8, 8, 8]]
