  host-{id}:
    <<: *common
    command: [host, /etc/spchain/bundle.json, --data, /data, --listen, "[::]:{port}", --api, "[::]:{port}",
              --advertise, {advertised}]
    restart: unless-stopped
    stop_grace_period: {stop_seconds}s
    volumes:
      - ../hosts/{id}/bundle.json:/etc/spchain/bundle.json:ro
      - ./genesis.json:/etc/spchain/genesis.json:ro
      - host-{id}:/data
