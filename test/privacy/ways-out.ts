// Every way by which an archived event, or its id, can leave the bot. audiences.test.ts crosses them with each kind of
// event and each viewer, and fails for a job, feed, route, verb or command that this file does not name.
//
// A new one goes into WAYS_OUT if it draws on archived events, and otherwise into GIVES_NO_EVENTS.
import { nip77 } from 'nostr-tools'
import { getToken } from 'nostr-tools/nip98'
import { expect } from 'vitest'
import { siteOf } from '../dataset/site.js'
import { makeRequest } from '../support/customer.js'
import { makeEvent } from '../support/events.js'

const NDJSON = 'application/x-ndjson'

interface WayOut {
  name: string
  /** As "job NAME", "feed NAME", "GET /path", "verb NAME" or "command NAME". */
  through: string[]
  /** Whether the viewer shows their key, and nobody else reads the answer. If not, all get what a stranger gets. */
  isPersonal?: boolean
  /** The events that it can give at all, to whoever may have them. By default all. */
  within?(event, scene): boolean
  /** It gives old versions: the viewer's `own`, or those of `all`. */
  oldVersions?: 'own' | 'all'
  /** It may leave out some that the viewer may have, as a ranking does. It must give at least one. */
  isSelective?: boolean
  /** The ids that the viewer gets. See `scene` in scene.ts; `viewer.key` is undefined for a stranger. */
  ids(scene, viewer): Promise<string[]>
}

const idsIn = (events) => events.map(({ id }) => id)
const idsInLines = async (response) =>
  (await response.text()).split('\n').flatMap((line) => (line ? JSON.parse(line).id : []))
const byAuthor = (event, { author }) => event.pubkey === author.pubkey

/** The ids of the scene's events for which `ask` says yes. */
async function oneByOne({ events }, ask): Promise<string[]> {
  const answers = await Promise.all(events.map(ask))
  return idsIn(events.filter((_, at) => answers[at]))
}

function inClearAndEncrypted(way: Omit<WayOut, 'ids'>, ids: (scene, ask) => Promise<string[]>): WayOut[] {
  return [undefined, 'nip44'].map((encrypt) => ({
    ...way,
    name: `${way.name}, ${encrypt ? 'encrypted' : 'in clear'}`,
    isPersonal: encrypt !== undefined,
    ids: (scene, { key }) => ids(scene, (job, options) => scene.ask(key, job, { ...options, encrypt })),
  }))
}

export const WAYS_OUT: WayOut[] = [
  {
    name: 'REQ',
    through: ['verb REQ'],
    isPersonal: true,
    ids: async (_, { client }) => idsIn((await client.query({ '#t': ['scene'] })).events),
  },
  {
    name: 'REQ by id',
    through: ['verb REQ'],
    isPersonal: true,
    ids: async ({ events }, { client }) => idsIn((await client.query({ ids: idsIn(events) })).events),
  },
  {
    name: 'a live subscription',
    through: ['verb REQ'],
    isPersonal: true,
    ids: async (_, { client, live }) => idsIn(client.eventsOf(live)),
  },
  {
    name: 'COUNT',
    through: ['verb COUNT'],
    isPersonal: true,
    ids: (scene, { client }) =>
      oneByOne(scene, async ({ id }) => (await client.ask(id, 'COUNT', id, { ids: [id] }))[2].count > 0),
  },
  {
    name: 'NIP-77',
    through: ['verb NEG-OPEN', 'verb NEG-MSG'],
    isPersonal: true,
    async ids(_, { client }) {
      const nothing = new nip77.NegentropyStorageVector()
      nothing.seal()
      const negentropy = new nip77.Negentropy(nothing)
      const [, , reply] = await client.ask('n', 'NEG-OPEN', 'n', { '#t': ['scene'] }, negentropy.initiate())
      const ids = []
      negentropy.reconcile(reply, undefined, (id) => ids.push(id))
      return ids
    },
  },
  {
    name: 'a download',
    through: ['GET /archive/events'],
    isPersonal: true,
    async ids({ bot }, { key }) {
      const url = `${bot.url}/archive/events?${new URLSearchParams({ filter: '{"#t":["scene"]}' })}`
      const headers = key ? { Authorization: await getToken(url, 'GET', (draft) => makeEvent(draft, key), true) } : {}
      return idsInLines(await fetch(url, { headers }))
    },
  },
  {
    name: 'a download by a posted filter',
    through: ['POST /archive/events'],
    ids: async ({ bot }) =>
      idsInLines(await fetch(`${bot.url}/archive/events`, { method: 'POST', body: '{"#t":["scene"]}' })),
  },
  {
    name: 'a search on the relay',
    through: ['verb REQ'],
    isPersonal: true,
    isSelective: true,
    ids: async (_, { client }) => idsIn((await client.query({ search: 'lighthouse include:spam' })).events),
  },
  {
    name: 'a search by HTTP',
    through: ['GET /archive/search'],
    isSelective: true,
    ids: async ({ bot }) =>
      idsIn((await (await fetch(`${bot.url}/archive/search?q=lighthouse&limit=100`)).json()).events),
  },
  ...inClearAndEncrypted({ name: 'locate', through: ['job locate'], oldVersions: 'all' }, (scene, ask) =>
    oneByOne(scene, async ({ id }) => {
      const { result } = await ask('locate', { inputs: [{ value: id, type: 'event' }] })
      return result.relays.length > 0
    }),
  ).map((way) => ({ ...way, within: (event, { onlyUnlisted }) => event !== onlyUnlisted })),
  ...inClearAndEncrypted(
    { name: "a backup's chunks", through: ['job backup'], within: byAuthor, oldVersions: 'own' },
    async ({ author }, ask) => idsIn((await ask('backup', { inputs: [author.pubkey], output: NDJSON })).events),
  ),
  ...inClearAndEncrypted(
    {
      name: "sync-range's chunks",
      through: ['job sync-range'],
      within: (event, { open }) => open.find({ ids: [event.id] }).length > 0,
    },
    async ({ open }, ask) =>
      idsIn((await ask('sync-range', { inputs: [open.url], params: { since: 0 }, output: NDJSON })).events),
  ),
  {
    name: "the author's restore, as a stranger then finds it on the relay",
    through: ['job restore'],
    within: byAuthor,
    isSelective: true,
    ids: async ({ restored }) => idsIn(await restored()),
  },
  {
    name: 'locate with seek',
    through: ['job locate'],
    isPersonal: true,
    // One event, since few may be sought at once.
    within: (event, { onlyUnlisted }) => event === onlyUnlisted,
    async ids({ ask, onlyUnlisted: { id } }, { key }) {
      const inputs = [{ value: id, type: 'event' }]
      const { event } = (await ask(key, 'locate', { inputs, params: { seek: true }, encrypt: 'nip44' })).result
      return event ? [event.id] : []
    },
  },
  {
    name: 'a search as a job',
    // These call the same function, with other kinds or wording.
    through: ['job search-notes', 'job search-people'],
    isSelective: true,
    ids: async ({ ask }, { key }) =>
      (await ask(key, 'search-notes', { inputs: ['lighthouse'] })).result.map(([, id]) => id),
  },
  {
    name: 'a feed',
    // Each feed only proposes ids. One function makes the page of all of them.
    through: ['feed missed', 'feed popular', 'feed network'],
    isSelective: true,
    async ids({ bot, follower }, { key, client }) {
      const { feeds } = await (await fetch(`${bot.url}/feeds`)).json()
      const tags = [
        ['p', feeds.find(({ name }) => name === 'missed').pubkey],
        ['param', 'user', follower.pubkey],
      ]
      const request = makeRequest(5300, tags, key)
      await client.ask(request.id, 'EVENT', request)
      const results = () => client.query({ kinds: [6300], '#e': [request.id] })
      await expect.poll(async () => (await results()).events).toHaveLength(1)
      return JSON.parse((await results()).events[0].content).map(([, id]) => id)
    },
  },
  {
    name: 'the dataset',
    through: ['command dataset'],
    oldVersions: 'all',
    async ids({ context }) {
      const site = siteOf(context)
      await site.run({ mayBeginAnew: true })
      return idsIn([...(await site.rows('events')), ...(await site.rows('sightings'))])
    },
  },
  {
    name: 'the URLs that the finder lists',
    through: ['GET /relays'],
    oldVersions: 'all',
    async ids(scene) {
      await scene.finder.cycle(new AbortController().signal)
      const known = (await scene.context.db.sql`select url from relays`).map(({ url }) => url)
      return oneByOne(scene, (event) => known.includes(scene.urlIn(event)))
    },
  },
]

/** These give out no event, no id and no text from one; or only to the operator, at the machine. */
export const GIVES_NO_EVENTS = [
  ...['check-relay', 'audit-relay', 'watch-relay', 'find-relays', 'relay-report', 'list-monitors', 'admin'].map(
    (name) => `job ${name}`,
  ),
  ...['EVENT', 'AUTH', 'CLOSE', 'NEG-CLOSE'].map((name) => `verb ${name}`),
  ...['start', 'run', 'ask', 'check', 'audit', 'sync', 'import', 'status', 'config'].map((name) => `command ${name}`),
  ...['usage', 'ban', 'unban', 'bans', 'erase'].map((name) => `command ${name}`),
  // The operator's own files hold everything.
  ...['export', 'backup', 'restore'].map((name) => `command ${name}`),
  ...['/health', '/metrics', '/status', '/status/activity', '/status/relay', '/policy'].map((path) => `GET ${path}`),
  ...[
    '/monitors',
    '/monitors/analytics',
    '/monitors/{pubkey}',
    '/monitors/{pubkey}/analytics',
    '/relays/state',
    '/relays/audit',
    '/relays/stats',
    '/v1/online',
    '/v1/offline',
    '/v1/public',
    '/v1/paid',
    '/v1/nip/{n}',
  ].map((path) => `GET ${path}`),
  'PUT /policy',
  // Rank flows only along follow lists that a stranger may have.
  'GET /people/{person}',
  // It counts public events by day.
  'GET /archive/stats',
  'GET /feeds',
]

/** These draw on lists and not on the scene's events, and audiences.test.ts has a test of its own for each. */
export const TESTED_APART = ['job plan-relays', 'GET /relays/plan', 'job recover', 'GET /archive/versions/{id}']
