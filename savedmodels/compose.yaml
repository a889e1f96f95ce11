# Run in this folder: docker compose up
services:
  serving:
    image: tensorflow/serving:${TF_SERVING_VERSION:-latest}
    # Mounted at its own path, so that the absolute paths in models.config hold inside too.
    volumes:
      - .:${PWD}:ro
    command:
      - --model_config_file=${PWD}/models.config
      - --model_config_file_poll_wait_seconds=30
      - --enable_batching
      - --batching_parameters_file=${PWD}/batching.config
    ports:
      - 127.0.0.1:8500:8500
      - 127.0.0.1:8501:8501
