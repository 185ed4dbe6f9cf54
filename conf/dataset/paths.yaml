# A file with QuaDRiGa's coeff [ue, bs, path, link] and delay [path, link].
defaults:
  - /paths_schema@_here_
  - _self_

name: paths
path: ???
array: [8, 8]
bandwidth: 100e6
subcarriers: 512
