# The full image has the compiler that the native signature verifier needs.
FROM node:24-bookworm AS build
WORKDIR /app
COPY . .
RUN npm ci --omit=dev

FROM node:24-bookworm-slim
# tini reaps the children of an embedded PostgreSQL that died. With nss_wrapper, any --user can make a database.
RUN apt-get update && apt-get install -y --no-install-recommends tini libnss-wrapper && rm -rf /var/lib/apt/lists/*
COPY --from=build /app /app
RUN ln -s /app/bin/relaysonde.js /usr/local/bin/relaysonde && install -d -o node -g node -m 700 /data
USER node
WORKDIR /data
ENV RELAYSONDE_CONFIG=/app/deploy/container.yaml
VOLUME /data
EXPOSE 7760
HEALTHCHECK --start-period=60s \
  CMD ["node", "-e", "fetch('http://127.0.0.1:7760/health').then((reply) => process.exit(reply.ok ? 0 : 1), () => process.exit(1))"]
ENTRYPOINT ["tini", "--", "relaysonde"]
CMD ["start"]
