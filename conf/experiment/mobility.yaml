# @package _global_
# Moving links are sounded, and the precoder is used one sounding later.
defaults:
  - override /dataset: uma

experiment: mobility
dataset:
  array: [8, 4]
  carrier_frequency: 3.5e9
  bandwidth: 17.28e6
  subcarriers: 288
mobility:
  speeds_kmh: [3, 15, 30, 45, 60]
  soundings: 8
  interval: 2.5e-3 # seconds
drawn_realizations: 32
shard_size: 16
snr_db: [0]
estimators: [perfect, single, joint, predict, track, wiener]
