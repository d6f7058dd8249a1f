# docker build -f docker/Dockerfile -t cupyrecon .
# CUDA's libraries come as wheels, so the base needs none; the container runtime adds the driver.
ARG BASE=python:3.12.11-slim-bookworm

FROM ${BASE} AS build
ARG CUDA=cuda12
RUN apt-get update && apt-get install -y --no-install-recommends g++
COPY . /src
RUN /src/docker/install.sh /src /opt/cupyrecon ${CUDA}

FROM ${BASE}
COPY --from=build /opt/cupyrecon /opt/cupyrecon
COPY docker/start.sh /opt/cupyrecon/bin/start
# The cache is open to all, so that the image also runs under --user. Mount a named volume there.
RUN useradd --create-home --uid 1000 recon && install -d -m 1777 /cache
ENV PATH=/opt/cupyrecon/bin:$PATH \
    NVIDIA_DRIVER_CAPABILITIES=compute,utility
VOLUME /cache
EXPOSE 9002
USER recon
WORKDIR /data
ENTRYPOINT ["start"]
CMD ["doctor"]
