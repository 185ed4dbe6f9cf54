name: fixed
rank: 10
