# The search page. savedmodels/compose.yaml runs it.
FROM python:3.12-slim
COPY pyproject.toml setup.py README.md /source/
COPY rcdh_keras /source/rcdh_keras
RUN pip install --no-cache-dir "/source[serve,heic,milvus,raw]"
ENV NUMBA_CACHE_DIR=/tmp/numba RCDH_CACHE=/tmp/rcdh RCDH_CATALOGUES=/tmp/catalogues \
    XDG_STATE_HOME=/tmp/state
# It listens on every address, so with --public it checks which name it was reached by.
ENV RCDH_HOSTS=localhost
USER 1000
EXPOSE 8000
ENTRYPOINT ["rcdh", "serve", "--host", "0.0.0.0"]
