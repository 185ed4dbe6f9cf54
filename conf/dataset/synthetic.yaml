# The paper's plane-wave model.
defaults:
  - /synthetic_schema@_here_
  - _self_

name: synthetic
paths: 10
array: [8, 8]
ue_antennas: 2
subcarriers: 512
