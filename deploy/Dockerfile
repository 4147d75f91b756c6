# One image for both sides. From the project's root: docker build -f deploy/Dockerfile -t fedeeg .
FROM python:3.11-slim

COPY pyproject.toml constraints.txt README.md LICENSE /src/
COPY fedeeg /src/fedeeg
COPY models /src/models
COPY study /src/study
COPY client /src/client
COPY server /src/server
COPY sim /src/sim
RUN pip install --no-cache-dir --constraint /src/constraints.txt /src \
    && rm -r /src \
    && useradd --uid 1000 --create-home fedeeg \
    && install --directory --owner fedeeg --mode 700 /federation /cache

USER fedeeg
ENV FEDEEG_CACHE=/cache MPLCONFIGDIR=/tmp/matplotlib
CMD ["fedeeg-site", "--help"]
