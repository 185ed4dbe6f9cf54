# @package _global_
# A horizontal circle of as many antennas as dataset.array has, half a wavelength apart.
defaults:
  - override /dataset: synthetic

array:
  name: circle
  shape: circle
