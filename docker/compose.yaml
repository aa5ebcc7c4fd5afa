# Starts on any host. compose.gpu.yaml adds the GPU.
services:
  trio:
    build:
      context: ..
      dockerfile: docker/Dockerfile
    image: trio-gpu:cpu
    ports:
      - "127.0.0.1:${TRIO_PORT:-8000}:8000"
    environment:
      - TRIO_TOKEN
      - TRIO_BACKEND
      - TRIO_THREADS
      - TRIO_SCANNER
      # The port is on loopback, though the service cannot see that. With this set, it refuses other names.
      - TRIO_ALLOWED_HOSTS=${TRIO_ALLOWED_HOSTS:-localhost}
      - TRIO_MAX_ACQUISITIONS
      - TRIO_MAX_DATA_BYTES
      - TRIO_MAX_BODY_BYTES
      - TRIO_MAX_BYTES_IN_FLIGHT
      - TRIO_MAX_JSON_DEPTH
      - TRIO_STALL_SECONDS
      - TRIO_TRANSFER_SECONDS
      - TRIO_SHUTDOWN_SECONDS
      - TRIO_MAX_VOXELS
      - TRIO_MAX_IMAGE_ITERATIONS
      - TRIO_MAX_VOXEL_VISITS
      - TRIO_MAX_SIMULATED_EVENTS
    restart: unless-stopped
    stop_grace_period: 5m
    read_only: true
    volumes:
      - acquisitions:/data
    tmpfs:
      - /tmp:size=1g,mode=1777
    cap_drop:
      - ALL
    security_opt:
      - no-new-privileges:true
    logging:
      driver: json-file
      options:
        max-size: 10m
        max-file: "5"
volumes:
  acquisitions:
