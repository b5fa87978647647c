# From the repository's root: docker build -f deploy/Dockerfile -t firesteel:0.1.0 .
FROM rust:1.95-bookworm AS build
WORKDIR /src
COPY . .
RUN cargo build --release --locked -p firesteel -p firesteel-operator && deploy/image-root target/release /image

FROM scratch
COPY --from=build /image /
ENV PATH=/usr/local/bin
USER 65532:65532
EXPOSE 10800 8080 47500 9400
CMD ["firesteel", "--help"]
