# From the top of the repository: docker build -f packaging/Dockerfile -t samlgate .
FROM rust:1.95-bookworm AS build
WORKDIR /src
COPY . .
RUN scripts/package

FROM debian:bookworm-slim
COPY --from=build /src/target/debian/*.deb /tmp/
RUN apt-get update && apt-get install -y --no-install-recommends /tmp/*.deb && rm -rf /tmp/*.deb /var/lib/apt/lists/*
USER samlgate
WORKDIR /etc/samlgate
VOLUME /var/lib/samlgate
EXPOSE 8443
ENTRYPOINT ["samlgate"]
CMD ["serve"]
