# @package _global_
# Several users share one sounding symbol, and are served together one period later.
experiment: sounding
dataset:
  bandwidth: 17.28e6 # 48 resource blocks at 30 kHz
  subcarriers: 576
sounding:
  users: [2, 4, 6, 8] # they take a comb each, and then share
  comb: 4
  shifts: 2 # the most users on one comb
  near_far_db: 20 # each user is up to this far above snr_db
  timing_error: 0.25e-6 # each arrives up to so many seconds early or late
  periods: 1 # the soundings so far; only the estimator track uses the earlier ones
  period: 5e-3 # seconds
  speed_kmh: 3
drawn_realizations: 16 # drops of users
shard_size: 4
snr_db: [-10]
estimators: [perfect, alone, auto, mtcpd-pcm, dft, lmmse]
