# @package _global_
# A line whose beams squint over a band of a tenth of the carrier.
defaults:
  - override /dataset: synthetic

array:
  name: wideband
  shape: line
  carrier_frequency: 60e9
  bandwidth: 6e9
