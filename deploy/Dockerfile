# One image for both sides. From the project's root: docker build -f deploy/Dockerfile -t fedeeg .
# For a GPU, add: --build-arg TORCH_INDEX=https://pypi.org/simple
FROM python:3.11-slim
ARG TORCH_INDEX=https://download.pytorch.org/whl/cpu

COPY pyproject.toml constraints.txt README.md LICENSE /src/
COPY fedeeg /src/fedeeg
COPY models /src/models
COPY study /src/study
COPY client /src/client
COPY server /src/server
COPY sim /src/sim
RUN pip install --no-cache-dir --constraint /src/constraints.txt --no-deps --index-url $TORCH_INDEX torch \
    && pip install --no-cache-dir --constraint /src/constraints.txt /src \
    && rm -r /src \
    && useradd --uid 1000 --create-home fedeeg \
    && install --directory --owner fedeeg --mode 700 /federation /cache

USER fedeeg
ENV FEDEEG_CACHE=/cache MPLCONFIGDIR=/tmp/matplotlib
CMD ["fedeeg-site", "--help"]
