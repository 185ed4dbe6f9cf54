# Noise-free frequency responses, read as mtcpd-denoise reads them.
defaults:
  - /file_schema@_here_
  - _self_

name: file
path: ???
array: [8, 8]
variable: null
axes: null
polarization: null
fft_order: false
domain: null # frequency, or delay for taps
time_axis: null # for experiment=mobility, the axis in dataset.axes of successive snapshots
