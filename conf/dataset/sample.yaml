# 64 UMa NLOS links that ship with the package.
defaults:
  - /schema@_here_: sample
  - _self_

name: sample
