# From the top of the checkout: docker build -f cluster/Dockerfile -t buhda-dask .
FROM python:3.11-slim
RUN apt-get update && apt-get install -y --no-install-recommends libexpat1 \
    && rm -rf /var/lib/apt/lists/*
WORKDIR /src
COPY pyproject.toml README.md ./
COPY buhda_dask buhda_dask
RUN pip install --no-cache-dir ".[all]" && useradd --create-home --uid 1000 buhda
USER 1000
WORKDIR /home/buhda
# Compiles the kernels into the image, for processors like the one that builds it.
RUN buhda compile
CMD ["buhda", "--help"]
