# The whole cluster on one Docker engine, with a container, an address and a volume for each host.
# In this folder:
#
#     docker compose up --detach
#     docker compose run --rm --service-ports operator load /operator --dashboard 0.0.0.0:{dashboard_port}
#     docker compose run --rm operator status /operator
#     docker compose down        # keeps the stores; --volumes deletes them
#
# The containers run as the owner of the bundles. If that changes, set SPCHAIN_USER=UID:GID.
x-common: &common
  image: {image}
  user: "${{SPCHAIN_USER:-{user}}}"
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  logging:
    driver: json-file
    options: {{max-size: 50m, max-file: "4"}}

services:
{services}
  operator:
    <<: *common
    profiles: [operator]
    command: [status, /operator]
    ports: ["127.0.0.1:{dashboard_port}:{dashboard_port}"]
    volumes:
      - ../operator:/operator
      - ./hosts.json:/operator/hosts.json:ro
      - ./hosts.json.digest:/operator/hosts.json.digest:ro

# Named after the chain, so that a new deployment never meets the stores of an old one.
volumes:
{volumes}