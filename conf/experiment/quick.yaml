# @package _global_
experiment: quick
drawn_realizations: 64 # for uma and synthetic, unless dataset.realizations is set
snr_db: [-20, -12, -4, 4]
# A bare mtcpd or cpd follows rank_rule.
estimators: [perfect, none, cpd-avg, mtcpd-avg, mtcpd-pcm, mtcpd-pcm-stop, mtcpd, auto]
