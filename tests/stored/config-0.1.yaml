experiment: quick
dataset:
  name: synthetic
  realizations: 4
  array:
  - 2
  - 4
  paths: 3
  ue_antennas: 2
  subcarriers: 32
tensorization:
  name: prime
  sizes: null
rank_rule:
  name: pcm
  rank: null
  threshold: 0.5
snr_db:
- 5.0
estimators:
- cpd-avg
- mtcpd-pcm
- auto
drawn_realizations: 64
max_rank: 6
max_iter: 1000
tol: 1.0e-06
downlink_snr_db: 10.0
seed: 0
device: auto
backend: auto
shard_size: 4
output_dir: out
label: ''
report_only: false
versions:
  mtcpd-torch: 0.1.0
  python: 3.11.7
hardware: x86_64
