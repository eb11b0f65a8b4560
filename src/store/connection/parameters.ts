import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import { unescape as decode } from 'node:querystring'
import { Problem } from '../../runtime/problem.js'
import { keepSecret } from '../../runtime/secrets.js'

export type Parameters = Record<string, string | undefined>

/** libpq's keywords, each with the variable that stands in for it. Those with no effect here are listed too. */
const KEYWORDS: Record<string, string> = {
  application_name: 'PGAPPNAME',
  channel_binding: 'PGCHANNELBINDING',
  client_encoding: '',
  connect_timeout: 'PGCONNECT_TIMEOUT',
  dbname: 'PGDATABASE',
  fallback_application_name: '',
  gssdelegation: '',
  gssencmode: 'PGGSSENCMODE',
  gsslib: '',
  host: 'PGHOST',
  hostaddr: 'PGHOSTADDR',
  keepalives: '',
  keepalives_count: '',
  keepalives_idle: '',
  keepalives_interval: '',
  krbsrvname: '',
  load_balance_hosts: 'PGLOADBALANCEHOSTS',
  max_protocol_version: '',
  min_protocol_version: '',
  options: 'PGOPTIONS',
  passfile: 'PGPASSFILE',
  password: 'PGPASSWORD',
  port: 'PGPORT',
  replication: '',
  require_auth: 'PGREQUIREAUTH',
  requirepeer: 'PGREQUIREPEER',
  requiressl: 'PGREQUIRESSL',
  service: 'PGSERVICE',
  ssl: '',
  ssl_max_protocol_version: 'PGSSLMAXPROTOCOLVERSION',
  ssl_min_protocol_version: 'PGSSLMINPROTOCOLVERSION',
  sslcert: 'PGSSLCERT',
  sslcertmode: 'PGSSLCERTMODE',
  sslcompression: '',
  sslcrl: 'PGSSLCRL',
  sslcrldir: 'PGSSLCRLDIR',
  sslkey: 'PGSSLKEY',
  sslmode: 'PGSSLMODE',
  sslnegotiation: 'PGSSLNEGOTIATION',
  sslpassword: '',
  sslrootcert: 'PGSSLROOTCERT',
  sslsni: 'PGSSLSNI',
  target_session_attrs: 'PGTARGETSESSIONATTRS',
  tcp_user_timeout: '',
  user: 'PGUSER',
}
/** Meant for Node's drivers, and found in URLs that were written for other programs. */
const DRIVER_OPTION =
  /^(?:max|min|max_lifetime|max_pipeline|(?:idle|queue|query|cancel)_timeout|keep_alive|backoff|prepare|fetch_types|debug|uselibpqcompat)$/
/** A password may hold `@`, `?` and `#` as they are, but not `/`. */
const URL_PARTS = /^postgres(?:ql)?:\/\/(?:([^/@]*(?:@[^/?@]*)*)@)?([^/?]*)(?:\/([^?]*))?(?:\?(.*))?$/is
const HOST_AND_PORT = /^(?:\[([^\]]*)\]|([^:[\]]*))(?::(\d*))?$/

/** It never quotes the URL, any part of which may be a piece of a password. */
export function badUrl(cause: string): Problem {
  return new Problem('invalid', `the database URL ${cause}`)
}

function parseUrl(url: string): Parameters {
  const [whole, login = '', hosts = '', name = '', query = ''] = URL_PARTS.exec(url.trim()) ?? []
  if (whole === undefined) throw badUrl('must look like postgres://user:password@host/name')
  const [user = '', ...password] = login.split(':')
  keepSecret(password.join(':'))
  const places = hosts.split(',').map((place) => HOST_AND_PORT.exec(place))
  const pairs = query.split('&').flatMap((pair) => (pair === '' ? [] : [/^(\w[\w.]*)=(.*)$/s.exec(pair)]))
  if (name.includes('@') || ([...places, ...pairs].includes(null) && `${name}${query}`.includes('@'))) {
    throw new Problem('invalid', "the database URL's password has a / ? or # in it; write these as %2F, %3F and %23")
  }
  if (places.includes(null)) throw badUrl('has a port that is not a number, or an IPv6 address without [brackets]')
  if (pairs.includes(null)) throw badUrl('has a parameter that is not written as name=value')
  const listed = (values: string[]): string => (values.some(Boolean) ? values.join(',') : '')
  const given = [
    ['user', user],
    ['password', password.join(':')],
    ['host', listed(places.map((place) => place?.[1] ?? place?.[2] ?? ''))],
    ['port', listed(places.map((place) => place?.[3] ?? ''))],
    ['dbname', name],
    // Form encoding writes the spaces in `options` as plus signs.
    ...pairs.map((pair) => [pair?.[1], pair?.[2]?.startsWith('-c+') ? pair[2].replaceAll('+', ' ') : pair?.[2]]),
  ]
  return Object.fromEntries(given.flatMap(([key, value]) => (value ? [[key, decode(value)]] : [])))
}

/** The lines of one of libpq's files, none if it cannot be read. */
export function linesIn(file: string): string[] {
  try {
    return readFileSync(file, 'utf8').split(/\r?\n/)
  } catch {
    // libpq passes over such a file too.
    return []
  }
}

function readService(name: string, variables: NodeJS.Dict<string>): Parameters {
  const files = [
    variables.PGSERVICEFILE ?? join(variables.HOME ?? '/', '.pg_service.conf'),
    join(variables.PGSYSCONFDIR ?? '/etc/postgresql-common', 'pg_service.conf'),
  ]
  for (const file of files) {
    const lines = linesIn(file).map((line) => line.trim())
    const start = lines.indexOf(`[${name}]`)
    if (start < 0) continue
    const end = lines.findIndex((line, index) => index > start && line.startsWith('['))
    const pairs = lines.slice(start + 1, end < 0 ? undefined : end).map((line) => /^(\w+)=(.*)/.exec(line))
    return Object.fromEntries(pairs.flatMap((pair) => (pair ? [pair.slice(1)] : [])))
  }
  throw badUrl(`names a service that is in neither ${files.join(' nor ')}`)
}

/**
 * What libpq makes of a URL: its own parts, then those of its service, then the PG* variables. A parameter that libpq
 * would refuse as unknown is taken for a setting of the session, such as `search_path`.
 */
export function readParameters(
  url: string,
  variables: NodeJS.Dict<string> = process.env,
): { parameters: Parameters; settings: Record<string, string> } {
  const given = parseUrl(url)
  const service = given.service ?? variables.PGSERVICE
  const parameters: Parameters = { ...(service ? readService(service, variables) : {}), ...given }
  // Spellings of `sslmode` from JDBC and from old versions of libpq.
  if (parameters.ssl)
    parameters.sslmode ??=
      { true: 'require', 1: 'require', false: 'disable', 0: 'disable' }[parameters.ssl] ?? parameters.ssl
  if (parameters.requiressl === '1') parameters.sslmode ??= 'require'
  for (const [keyword, variable] of Object.entries(KEYWORDS)) parameters[keyword] ??= variables[variable] || undefined
  for (const secret of [parameters.password, parameters.sslpassword]) keepSecret(secret ?? '')
  const settings = Object.entries(given).filter(([key]) => !Object.hasOwn(KEYWORDS, key) && !DRIVER_OPTION.test(key))
  return { parameters, settings: Object.fromEntries(settings) as Record<string, string> }
}
