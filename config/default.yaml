# Every setting, with its default. Put only the keys that you change in a file of your own and name it with
# --config or RELAYSONDE_CONFIG. A list there replaces the list here. Times are seconds; intervals are at least 60.

data_dir: ./data # the key, and the embedded database

database:
  url: null # or DATABASE_URL; null runs PostgreSQL inside data_dir
  max_connections: 10 # for each process, besides the work queue's

storage:
  max_size: 20GB # of the database; null for no limit
  when_full: auto # roll: drop the oldest; pause: stop archiving; auto is roll, but pause for a database that an earlier version made
  keep: { authors: [] } # their events are never dropped to make room; npub or hex
  exclude: { kinds: [], authors: [] } # never stored; what is already there stays. To erase it, see relaysonde ban
  retention: null # such as 90d: older events are removed and not fetched again; null keeps all

dataset: # public events, sightings and checks as Parquet. No event is dropped before it is written
  to: null # a folder, or s3://bucket/prefix with the AWS_* variables set

http: # REST, the status page and the bot's own relay share one port
  host: 127.0.0.1
  port: 7760 # 0 takes any free port
  public_url: null # such as https://sonde.example.com, when a proxy is in front

relay: # the bot's own
  eose_hints: true # NIP-67, on which Nostrify and nostr-fetch stall; the path /plain never sends them

nostr:
  relays: # home relays: jobs, results and announcements
    - wss://nos.lol
    - wss://relay.primal.net
    - wss://nostr.mom
  unlisted_relays: [] # home relays that are used, and never named in an event, a page or /health
  nip66_relays: # kinds 10166 and 30166, written and read
    - wss://relay.nostr.watch
    - wss://relaypag.es

network:
  allow_private: [] # CIDRs that strangers' URLs may reach, such as 192.168.0.0/16
  deny_hosts: [] # operators who asked to be left alone; covers subdomains
  dns_servers: [] # such as 127.0.0.1:5353; empty uses the system's
  tor: { enabled: false, host: 127.0.0.1, port: 9050 } # SOCKS5 proxies
  i2p: { enabled: false, host: 127.0.0.1, port: 4447 }
  loki: { enabled: false, host: 127.0.0.1, port: 1080 }

profile: # the bot's kind 0, and its place in kind 10166
  name: Relaysonde
  about: null
  picture: null
  contact: null # an email address or URL at which relays' operators reach you: goes into User-Agent and NIP-11
  nip05: null # such as sonde@example.com
  geohash: null
  lud16: null # a Lightning address, so that jobs can be paid with zaps; by default the one in NWC_URL

admin:
  allowed_pubkeys: [] # npub or hex: may send the admin job and PUT /policy

seed:
  enabled: true
  file_path: null # one relay a line; null is the list that ships

finder:
  enabled: true
  interval: 3600
  api:
    enabled: true
    delay_between_requests: 1 # 0 to 10
    sources: # timeout 1 to 120
      - { url: "https://api.nostr.watch/v1/online", enabled: true, timeout: 30 }
      - { url: "https://api.nostr.watch/v1/offline", enabled: true, timeout: 30 }
  events:
    enabled: true # also learn relays from monitors' reports and from archived events

monitor:
  enabled: true
  interval: 3600
  timeouts: { clearnet: 30, tor: 60, i2p: 60, loki: 60 }
  concurrency:
    max_parallel: 1000 # lowered by itself when the limit on open files is low
    batch_size: 50 # relays in one queue task
    per_host: 4 # checks at once on one host
  selection:
    min_age_since_check: 3600
  geo: # mmdb files; the country is known without them
    city_db: null
    asn_db: null

synchronizer:
  enabled: true
  interval: 900
  filter:
    kinds: null # such as [0, 1, 3]; null is every kind
    authors: null # npub or hex; null is everyone
    limit: 500 # events asked for in one page
  live:
    max_relays: 200 # followed by subscription: those that bring the most new events; 0 for none
  max_daily_download: null # such as 10GB, for each UTC day; backfill gives way first
  seek_missing: true # fetch what ranked people's events point at, and the archive lacks
  time_range:
    default_start: 0 # Unix time of the oldest event to fetch
    use_relay_state: true # false reads the whole range again in every cycle
    lookback_seconds: 86400 # an event that reaches a relay this long after its date is still found
  timeouts: # for one request, and for one relay in one cycle
    clearnet: { request: 30, relay: 1800 }
    tor: { request: 60, relay: 3600 }
    i2p: { request: 60, relay: 3600 }
    loki: { request: 60, relay: 3600 }
  concurrency:
    max_parallel: 20
    workers: auto # threads that check signatures
    stagger_delay: [0, 60] # each relay starts at a random time in this span
  source:
    from_database: true # false syncs only the relays under overrides
    max_metadata_age: 43200
    require_readable: true
  # These are read with the bot's key. What they withhold from strangers stays private, unless you add public: true.
  overrides: [] # - { url: wss://big.example.com, timeouts: { request: 60, relay: 7200 } }

rank: # who is a person, by the follow lists; their events are kept longest
  enabled: true
  seeds: [] # npub, nprofile, hex or NIP-05 address; none: the admins, and one operator for each domain with a healthy relay
  interval: 3600
  publish_to: [] # relays that are sent the ranks (NIP-85), besides the bot's own

search: # NIP-50 on the own relay, GET /archive/search, and "search" by direct message
  enabled: true # false also drops the index

consensus:
  enabled: true
  interval: 300 # between recomputations of every score; a new report counts at once
  trusted_monitors: [] # npub or hex; when set, only these vote

dvm:
  enabled: true
  direct_messages: true # answer NIP-17 and NIP-04 messages; never for a key that has a person's own profile
  feeds: [missed, popular, network] # announced to apps once http.public_url is set
  rate_limit:
    per_minute: 60 # jobs for each customer
    per_host_per_minute: 60 # jobs, from all customers, that make the bot dial one host
    total_per_minute: 18000 # jobs from all customers
  max_queued: 1000 # unfinished jobs that dial or await payment, from all customers
  max_sync_events: 1000000 # one sync-range job stops here and reports the rest as a gap
  prices: {} # job name, or standing-backup: millisats; free when absent; needs NWC_URL
