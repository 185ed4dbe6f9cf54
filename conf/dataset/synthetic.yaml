# The paper's plane-wave model.
defaults:
  - /schema@_here_: synthetic
  - _self_

name: synthetic
paths: 10
array: [8, 8]
ue_antennas: 2
subcarriers: 512
