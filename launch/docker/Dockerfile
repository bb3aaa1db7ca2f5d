# The image holds the `cluster` program, its libraries and nothing else. stage.sh gathers them:
#
#     sh stage.sh "$(command -v cluster)" context
#     docker build --tag spchain context
FROM scratch
COPY root/ /
USER 65532:65532
WORKDIR /data
# Hosts talk to each other over UDP, and serve their API over TCP.
EXPOSE 7400/udp 7400/tcp
ENTRYPOINT ["/cluster"]
