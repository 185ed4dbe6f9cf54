# @package _global_
# The mobility experiment on sequences from a file. experiment=mobility dataset=file means this.
defaults:
  - override /dataset: file

experiment: mobility
dataset:
  time_axis: auto # the axis in dataset.axes that is named t, time or symbol
mobility:
  soundings: null # 8, or all but the last snapshot of shorter sequences
  interval: 2.5e-3 # seconds
drawn_realizations: 32
shard_size: 16
snr_db: [0]
estimators: [perfect, stale, single, joint, predict]
