# @package _global_
# The panel in four parts, with gaps of three elements between them.
defaults:
  - override /dataset: synthetic

array:
  name: subarrays
  shape: subarrays
