# The first `group` subcarriers of every `period` are pilots.
name: pilots
period: 2
group: 1
