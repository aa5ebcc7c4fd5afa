# On top of compose.yaml. The host needs the NVIDIA Container Toolkit.
# The service does not start without a working GPU, unless TRIO_BACKEND=auto is set.
services:
  trio:
    build:
      context: ..
      dockerfile: docker/Dockerfile
      args:
        REQUIREMENTS: requirements-cuda${CUDA:-12}.txt
    image: trio-gpu:cuda${CUDA:-12}
    environment:
      - TRIO_BACKEND=${TRIO_BACKEND:-cuda}
    deploy:
      resources:
        reservations:
          devices:
            - driver: nvidia
              count: 1
              capabilities: [gpu]
