name: pcm-stop
threshold: 0.5
