# 64 UMa NLOS links that ship with the package.
defaults:
  - /sample_schema@_here_
  - _self_

name: sample
