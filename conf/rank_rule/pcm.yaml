name: pcm
threshold: 0.5
