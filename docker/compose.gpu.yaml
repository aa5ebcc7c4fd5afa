# On top of compose.yaml. The host needs the NVIDIA Container Toolkit.
services:
  trio:
    build:
      context: ..
      dockerfile: docker/Dockerfile
      args:
        REQUIREMENTS: requirements-cuda${CUDA:-12}.txt
    image: trio-gpu:cuda${CUDA:-12}
    deploy:
      resources:
        reservations:
          devices:
            - driver: nvidia
              count: 1
              capabilities: [gpu]
