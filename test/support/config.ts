/** Laid over the defaults wherever the product runs here: it names no host but loopback. */
export const LOOPBACK_ONLY = {
  http: { port: 0 },
  nostr: { relays: [], nip66_relays: [] },
  // Nothing answers on this port, so a name that slips through is looked up nowhere.
  network: { allow_private: ['127.0.0.0/8', '::1/128'], dns_servers: ['127.0.0.1:9'] },
  seed: { enabled: false },
  finder: { api: { sources: [], delay_between_requests: 0 } },
  synchronizer: { concurrency: { stagger_delay: [0, 0] } },
}
