import { existsSync, statSync } from 'node:fs'
import { userInfo } from 'node:os'
import { join } from 'node:path'
import { keepSecret } from '../../runtime/secrets.js'
import { badUrl, linesIn, type Parameters, readParameters } from './parameters.js'

const SSL_MODES = ['disable', 'allow', 'prefer', 'require', 'verify-ca', 'verify-full'] as const
const ROLES = ['any', 'read-write', 'read-only', 'primary', 'standby', 'prefer-standby'] as const
/** Where Debian's and Red Hat's servers have their sockets, and where one built from source has. */
const SOCKET_FOLDERS = ['/var/run/postgresql', '/tmp']

export interface Host {
  /** For the certificate and the password file. One that begins with `/` is the folder of a Unix socket. */
  name: string
  /** What is dialled. */
  address: string
  port: number
}

/** A database URL as libpq reads it, with every default filled in. */
export interface Target {
  hosts: Host[]
  user: string
  database: string
  sslMode: (typeof SSL_MODES)[number]
  /** The kind of server to settle on. */
  role: (typeof ROLES)[number]
  channelBinding: 'disable' | 'prefer' | 'require'
  applicationName: string
  timeoutMs: number
  /** 0 for none. */
  keepAliveMs: number
  home: string
  parameters: Parameters
  settings: Record<string, string>
}

function oneOf<const Word extends string>(
  parameters: Parameters,
  key: string,
  words: readonly Word[],
): Word | undefined {
  const word = words.find((known) => known === parameters[key])
  if (!word && parameters[key] !== undefined) throw badUrl(`has an unknown ${key}; write one of ${words.join(', ')}`)
  return word
}

function seconds(parameters: Parameters, key: string): number {
  if (!/^\s*(?:-?\d{1,6})?\s*$/.test(parameters[key] ?? '')) throw badUrl(`must give ${key} as a whole number`)
  return Math.max(0, Number(parameters[key] ?? 0))
}

function hostsOf({ host, hostaddr, port = '' }: Parameters): Host[] {
  const [names, addresses, ports] = [host?.split(','), hostaddr?.split(','), port.split(',')]
  const count = (names ?? addresses)?.length ?? 1
  if ((addresses && addresses.length !== count) || (ports.length > 1 && ports.length !== count)) {
    throw badUrl('must give one port and one hostaddr for each host, or one port for all')
  }
  return Array.from({ length: count }).flatMap((_, index) => {
    const number = Number(ports[ports.length > 1 ? index : 0] || 5432)
    if (!Number.isInteger(number) || number < 1 || number > 65_535) throw badUrl('must give a port from 1 to 65535')
    const named = names?.[index] || addresses?.[index]
    const local = SOCKET_FOLDERS.filter((folder) => !named && existsSync(join(folder, `.s.PGSQL.${number}`)))
    return [...local, named || 'localhost'].map((name) => ({ name, address: addresses?.[index] || name, port: number }))
  })
}

function ownUserName(): string {
  try {
    return userInfo().username
  } catch {
    throw badUrl('must name a user, since this process has no user name of its own')
  }
}

/** Throws a Problem for a URL that cannot be right. It reads no file but that of a service, and dials nothing. */
export function readTarget(url: string, variables: NodeJS.Dict<string> = process.env): Target {
  const { parameters, settings } = readParameters(url, variables)
  // node-postgres's word for it.
  if (parameters.sslmode === 'no-verify') parameters.sslmode = 'require'
  const usesSystemRoots = parameters.sslrootcert === 'system'
  const sslMode =
    oneOf(parameters, 'sslmode', SSL_MODES) ??
    (usesSystemRoots ? 'verify-full' : parameters.requiressl === '1' ? 'require' : 'prefer')
  const isDirect = oneOf(parameters, 'sslnegotiation', ['postgres', 'direct']) === 'direct'
  if (isDirect && ['disable', 'allow', 'prefer'].includes(sslMode)) throw badUrl('needs sslmode=require for direct TLS')
  // To pass over a demand for safety would be worse than to refuse.
  const unsupported = [
    parameters.gssencmode === 'require' && 'gssencmode=require',
    parameters.sslcertmode === 'require' && 'sslcertmode=require',
    parameters.requirepeer && 'requirepeer',
  ].find(Boolean)
  if (unsupported) throw badUrl(`has ${unsupported}, which is not supported`)
  const user = parameters.user ?? ownUserName()
  return {
    hosts: hostsOf(parameters),
    user,
    database: parameters.dbname ?? user,
    sslMode: usesSystemRoots ? 'verify-full' : sslMode,
    role: oneOf(parameters, 'target_session_attrs', ROLES) ?? 'any',
    channelBinding: oneOf(parameters, 'channel_binding', ['disable', 'prefer', 'require']) ?? 'prefer',
    applicationName: parameters.application_name ?? parameters.fallback_application_name ?? 'relaysonde',
    // libpq's 0 waits for ever. Here a connection that failed is simply tried again.
    timeoutMs: 1000 * (seconds(parameters, 'connect_timeout') || 10),
    keepAliveMs: parameters.keepalives === '0' ? 0 : 1000 * (seconds(parameters, 'keepalives_idle') || 15),
    home: variables.HOME ?? '/',
    parameters,
    settings,
  }
}

/** That of the URL, or else of the password file, which is read anew each time. */
export function passwordFor({ parameters, home, user, database }: Target, { name, port }: Host): string {
  if (parameters.password) return parameters.password
  const file = parameters.passfile ?? join(home, '.pgpass')
  // libpq does not use one that others can read.
  if (!existsSync(file) || statSync(file).mode & 0o077) return ''
  const wanted = [SOCKET_FOLDERS.includes(name) ? 'localhost' : name, String(port), database, user]
  for (const line of linesIn(file)) {
    const written = [...`${line}:`.matchAll(/((?:\\.|[^:\\])*):/g)].map(([, field = '']) => field)
    const fields = written.map((field) => field.replace(/\\(.)/g, '$1'))
    const isMatch = wanted.every((value, index) => written[index] === '*' || fields[index] === value)
    if (isMatch && fields[4] !== undefined) {
      keepSecret(fields[4])
      return fields[4]
    }
  }
  return ''
}
