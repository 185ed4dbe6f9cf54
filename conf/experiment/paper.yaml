# @package _global_
# Table I of the paper.
defaults:
  - override /dataset: uma

experiment: paper
drawn_realizations: 1200
snr_db: [-24, -20, -16, -12, -8, -4, 0, 4]
estimators: [perfect, none, cpd-avg, mtcpd-avg, mtcpd-pcm, mtcpd-pcm-stop, mtcpd, auto]
