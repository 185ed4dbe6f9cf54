defaults:
  - schema
  - _self_
  - dataset: sample
  - tensorization: prime
  - rank_rule: pcm
  - impairment: none
  - array: panel
  - experiment: quick
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

custom: {} # your own estimators, as in +custom.mine._target_=my_models.Denoiser
max_rank: 40 # of mtcpd and cpd
max_iter: 1000
tol: 1e-6
downlink_snr_db: 10
seed: 0
device: auto # cpu or cuda
backend: auto # torch, numba or triton
shard_size: 32 # realizations per stored piece of work
output_dir: null # by default under outputs/, named after the settings
label: "" # for summary.csv and the titles of the plots
report_only: false # redraw the tables, plots and report of output_dir

hydra:
  output_subdir: null
  run:
    dir: .
  sweep:
    dir: ${either:${output_dir},outputs}
    subdir: .
  job:
    name: mtcpd-eval
  help:
    app_name: mtcpd-eval
    header: "mtcpd-eval compares channel estimators over a sweep of SNRs.\n"
    footer: "Example: mtcpd-eval dataset=synthetic snr_db=[-20,-4] estimators=[cpd-avg,auto]\n"
