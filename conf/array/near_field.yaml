# @package _global_
# A line, with sources in its near field.
defaults:
  - override /dataset: synthetic

array:
  name: near_field
  shape: line
  carrier_frequency: 28e9
  distances: [0.5, 3] # metres
