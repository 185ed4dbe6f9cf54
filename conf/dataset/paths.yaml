# A file with QuaDRiGa's coeff [ue, bs, path, link] and delay [path, link].
defaults:
  - /schema@_here_: paths
  - _self_

name: paths
path: ???
array: [8, 8]
bandwidth: 100e6
subcarriers: 512
