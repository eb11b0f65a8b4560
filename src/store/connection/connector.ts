import { Socket } from 'node:net'
import { TLSSocket } from 'node:tls'
import pg from 'pg'
import { codeOf, messageOf } from '../../runtime/problem.js'
import { superviseLogin } from './login.js'
import { type Host, passwordFor, readTarget, type Target } from './target.js'
import { failure, isUnixSocket, openTransport, type Route, UNSUITABLE } from './transport.js'

/** Long enough for a pool to fill, and short enough to follow a failover. */
const CHOICE_LASTS_MS = 2000
const TLS_TRIES: Partial<Record<Target['sslMode'], Route['tls'][]>> = {
  disable: ['no'],
  allow: ['no', 'yes'],
  prefer: ['if-offered', 'no'],
}
const ROLE_TESTS = {
  'read-write': "current_setting('transaction_read_only') = 'off'",
  'read-only': "current_setting('transaction_read_only') = 'on'",
  primary: 'not pg_is_in_recovery()',
  standby: 'pg_is_in_recovery()',
  any: 'true',
}

export const placeOf = ({ name, port }: Host): string => `${name.includes(':') ? `[${name}]` : name}:${port}`

export interface ConnectorOptions {
  /** Applied to every session, unless the URL gives another value. */
  settings?: Record<string, string>
  newSocket?: () => Socket
}

/**
 * Makes the connections of both drivers, so that a URL means to each what it means to libpq. The drivers only log in:
 * the choice of server, TLS and the session's settings are seen to here.
 */
export class Connector {
  readonly target: Target
  private readonly settings: Record<string, string>
  private readonly newSocket: () => Socket
  private choice?: Promise<Route>
  private lastHost?: Host

  constructor(url: string, { settings, newSocket = () => new Socket() }: ConnectorOptions = {}) {
    this.target = readTarget(url)
    this.settings = { ...settings, ...this.target.settings }
    this.newSocket = newSocket
  }

  /** For the server that was dialled last. */
  password = (): string => passwordFor(this.target, this.lastHost ?? (this.target.hosts[0] as Host))

  /** A connection on which a driver can begin its login. */
  async open(settings = this.settings): Promise<Socket> {
    const { target } = this
    const [host, other] = target.hosts
    const [tls, otherTls] = host ? this.tlsTries(host) : []
    // Most URLs leave nothing to choose: one server, and TLS either demanded or not on offer.
    if (host && tls && !other && target.role === 'any' && !this.choice && otherTls !== 'yes') {
      const socket = await openTransport(this.newSocket(), target, { host, tls }).catch((error) => {
        if (!otherTls || codeOf(error) !== UNSUITABLE) throw error
      })
      if (socket && !(otherTls && socket instanceof TLSSocket)) return superviseLogin(socket, target, settings)
      socket?.destroy()
    }
    this.choice ??= this.choose()
    const route = await this.choice
    this.lastHost = route.host
    return superviseLogin(await openTransport(this.newSocket(), target, route), target, settings)
  }

  /** A client of the `pg` driver that connects by `open`. */
  newClient(open = (): Promise<Socket> => this.open(), password = this.password): pg.Client {
    const { user, database, applicationName, parameters, channelBinding, timeoutMs } = this.target
    const client = new pg.Client({
      user,
      database,
      password,
      application_name: applicationName,
      options: parameters.options,
      ssl: false,
      sslnegotiation: 'postgres',
      connectionTimeoutMillis: timeoutMs,
    })
    const logIn = client.connect.bind(client)
    const connect = async (): Promise<void> => {
      const socket = await open()
      // The driver expects to do the dialling.
      socket.connect = () => {
        process.nextTick(() => socket.emit('connect'))
        return socket
      }
      Object.assign(client.connection, { stream: socket })
      Object.assign(client, { enableChannelBinding: channelBinding !== 'disable' && socket instanceof TLSSocket })
      await logIn().catch((error) => {
        socket.destroy()
        throw error
      })
    }
    // A broken connection also rejects whatever was being done on it.
    return Object.assign(
      client.on('error', () => {}),
      {
        connect: (done?: (error?: unknown) => void) => (done ? void connect().then(() => done(), done) : connect()),
      },
    )
  }

  private tlsTries(host: Host): Route['tls'][] {
    return isUnixSocket(host) ? ['no'] : (TLS_TRIES[this.target.sslMode] ?? ['yes'])
  }

  /** Only a login shows whether a server takes us with TLS or without, and whether it is the primary. */
  private async choose(): Promise<Route> {
    const { role, parameters } = this.target
    const isShuffled = parameters.load_balance_hosts === 'random'
    const hosts = this.target.hosts.toSorted(() => (isShuffled ? Math.random() - 0.5 : 0))
    const failures: { host: Host; error: unknown }[] = []
    for (const wanted of role === 'prefer-standby' ? (['standby', 'any'] as const) : [role]) {
      for (const host of hosts) {
        for (const tls of this.tlsTries(host)) {
          const error = await this.tryRoute({ host, tls }, wanted).catch((thrown: unknown) => thrown)
          if (error === undefined) {
            const isTheBestThereIs = hosts.length === 1 && role === 'any' && failures.length === 0
            if (!isTheBestThereIs) setTimeout(() => (this.choice = undefined), CHOICE_LASTS_MS).unref()
            return { host, tls }
          }
          failures.push({ host, error })
          // Class 28 is a refused login. A server that is away is so with TLS and without.
          if (codeOf(error) !== UNSUITABLE && !codeOf(error)?.startsWith('28')) break
        }
      }
    }
    this.choice = undefined
    const causes = failures.map(
      ({ host, error }) => `${hosts.length > 1 ? `${placeOf(host)}: ` : ''}${messageOf(error)}`,
    )
    throw failure(codeOf(failures[0]?.error) ?? 'CONNECTION_CLOSED', [...new Set(causes)].join('; '))
  }

  private async tryRoute(route: Route, role: keyof typeof ROLE_TESTS): Promise<void> {
    const { target } = this
    const socket = superviseLogin(await openTransport(this.newSocket(), target, route), target, {})
    const timer = setTimeout(() => socket.destroy(failure('CONNECT_TIMEOUT', 'timed out')), target.timeoutMs)
    const client = this.newClient(
      async () => socket,
      () => passwordFor(target, route.host),
    )
    try {
      await client.connect()
      // Behind a pooler, a query would have to wait for a free session.
      const fits = role === 'any' || (await client.query(`select ${ROLE_TESTS[role]} as fits`)).rows[0].fits
      await client.end()
      if (!fits) throw failure('CONNECTION_CLOSED', `the server is not ${role}, as target_session_attrs asks`)
    } finally {
      clearTimeout(timer)
      socket.destroy()
    }
  }
}
