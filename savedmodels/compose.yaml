# Run in this folder. README.md has the commands.
services:
  serving:
    image: tensorflow/serving:${TF_SERVING_VERSION:-latest}
    volumes:
      - .:/models:ro
    command:
      - --model_config_file=/models/models.compose.config
      - --model_config_file_poll_wait_seconds=30
      - --enable_batching
      - --batching_parameters_file=/models/batching.config
    ports:
      - 127.0.0.1:8500:8500
      - 127.0.0.1:8501:8501

  page:
    profiles: [page]
    build: ..
    environment:
      - RCDH_TOKEN
      - RCDH_HOSTS=${RCDH_HOSTS:-localhost}
    volumes:
      - .:/library/savedmodels:ro
      - ${INDEX:-../my-index}:/library/index:ro
      - ${PHOTOS:-../photos}:/photos:ro
    command: [/library/index, --images, /photos]
    ports:
      - 127.0.0.1:8000:8000
