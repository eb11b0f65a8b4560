// The four S3 requests that a dataset needs. No file nears 100 MB, from where S3's manual advises uploads in parts.
import { hash } from 'node:crypto'
import { parseXml, XmlElement, XmlError } from '@rgrove/parse-xml'
import { AwsV4Signer } from 'aws4fetch'
import type { AwsSettings } from '../config/environment.js'
import { backoff, pause } from '../runtime/clock.js'
import { codeOf, Problem } from '../runtime/problem.js'
import { withSignal } from '../runtime/signals.js'
import { changedMeanwhile, type Target } from './target.js'

const TRIES = 5
const RETRY_MS = { first: 200, most: 5000 }
/** A request may take this long, and as much longer as its bytes need on a slow line. */
const PATIENCE = { ms: 20_000, bytesPerMs: 50 }
/** Refusals that S3 means for now, besides every status from 500 on. */
const PASSING = ['RequestTimeout', 'ConditionalRequestConflict', 'OperationAborted']

const WRONG_KEYS = 'the credentials were refused; check AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY'
const WRONG_TOKEN = 'AWS_SESSION_TOKEN is wrong or has expired'
const FULL = 'the bucket is full'
const CAUSES: Record<string, string> = {
  InvalidAccessKeyId: WRONG_KEYS,
  SignatureDoesNotMatch: WRONG_KEYS,
  InvalidToken: WRONG_TOKEN,
  ExpiredToken: WRONG_TOKEN,
  AccessDenied: 'access is denied; the credentials must be allowed to list, get, put and delete objects there',
  NoSuchBucket: 'there is no such bucket; make it first',
  NoSuchKey: 'a file of it is gone',
  AuthorizationHeaderMalformed: 'the bucket is in another region; set AWS_REGION',
  PermanentRedirect: 'the bucket is in another region; set AWS_REGION',
  RequestTimeTooSkewed: "this machine's clock differs too much from the server's",
  QuotaExceeded: FULL,
  XMinioStorageFull: FULL,
}

interface Request {
  method: 'GET' | 'PUT' | 'DELETE'
  /** Undefined for the bucket itself. */
  name?: string
  query?: Record<string, string>
  headers?: Record<string, string>
  body?: Uint8Array
  expectedBytes?: number
}

interface Reply {
  status: number
  headers: Headers
  bytes: Uint8Array
  /** S3's name for what is wrong. The message beside it is never shown: it can quote the credentials. */
  code?: string
}

function rootOf(xml: Uint8Array): XmlElement | undefined {
  try {
    return parseXml(new TextDecoder().decode(xml)).root ?? undefined
  } catch (error) {
    if (error instanceof XmlError) return undefined
    throw error
  }
}

const childrenOf = (parent: XmlElement | undefined, name: string): XmlElement[] =>
  parent?.children.filter((child): child is XmlElement => child instanceof XmlElement && child.name === name) ?? []
const textOf = (parent: XmlElement | undefined, name: string): string | undefined => childrenOf(parent, name)[0]?.text

const isPassing = ({ status, code = '' }: Reply): boolean =>
  status === 429 || PASSING.includes(code) || (status >= 500 && status !== 501 && status !== 507)

function refusal({ status, code, headers }: Reply): Problem {
  const cause = CAUSES[code ?? ''] ?? (status === 507 ? FULL : 'the server refused a request')
  const region = cause.endsWith('AWS_REGION') && headers.get('x-amz-bucket-region')?.match(/^[\w-]{1,30}$/)
  return new Problem('unavailable', `${cause}${region ? ` to ${region[0]}` : ''} (${code ?? `HTTP ${status}`})`)
}

/** Where a bucket's objects are, with a slash at the end. */
export function bucketUrl(bucket: string, { endpoint, region }: Pick<AwsSettings, 'endpoint' | 'region'>): string {
  if (endpoint !== undefined) {
    const url = URL.canParse(endpoint) ? new URL(endpoint) : undefined
    if (!url?.protocol.match(/^https?:$/) || url.username || url.password) {
      throw new Problem('invalid', 'AWS_ENDPOINT_URL: write a URL such as https://s3.example.com')
    }
    return `${url.origin}${url.pathname.replace(/\/*$/, '')}/${bucket}/`
  }
  if (!/^[a-z0-9-]+$/.test(region)) throw new Problem('invalid', 'AWS_REGION: write a region such as eu-west-1')
  const host = `s3.${region}.amazonaws.com${region.startsWith('cn-') ? '.cn' : ''}`
  // Amazon's certificate does not cover a name with a dot in it.
  return /^[a-z0-9-]+$/.test(bucket) ? `https://${bucket}.${host}/` : `https://${host}/${bucket}/`
}

export class Bucket implements Target {
  private readonly url: string
  private readonly keys: { accessKeyId: string; secretAccessKey: string; sessionToken?: string; region: string }
  private takesConditions = true

  constructor(
    bucket: string,
    private readonly prefix: string,
    aws: AwsSettings,
  ) {
    const { accessKeyId, secretAccessKey, sessionToken, region } = aws
    if (!accessKeyId || !secretAccessKey) {
      throw new Problem(
        'invalid',
        'set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY; credentials come from nowhere else',
      )
    }
    // The error for a header that cannot be sent would quote it.
    if (/[^!-~]/.test(accessKeyId + (sessionToken ?? '') + region)) {
      throw new Problem(
        'invalid',
        'AWS_ACCESS_KEY_ID, AWS_SESSION_TOKEN or AWS_REGION has a space or a stray character',
      )
    }
    this.keys = { accessKeyId, secretAccessKey, sessionToken, region }
    this.url = bucketUrl(bucket, aws)
  }

  async *list(folder: string): AsyncGenerator<{ name: string; bytes: number }> {
    const query: Record<string, string> = { 'list-type': '2', prefix: this.prefix + folder }
    for (;;) {
      const reply = await this.ask({ method: 'GET', query })
      if (reply.status !== 200) throw refusal(reply)
      const page = rootOf(reply.bytes)
      if (page?.name !== 'ListBucketResult') throw new Problem('unavailable', 'the server does not answer as S3 does')
      for (const entry of childrenOf(page, 'Contents')) {
        const name = textOf(entry, 'Key')?.slice(this.prefix.length)
        // Consoles make an empty object to stand for a folder.
        if (name && !name.endsWith('/')) yield { name, bytes: Number(textOf(entry, 'Size')) }
      }
      // A page may be short, or empty, and yet not the last.
      if (textOf(page, 'IsTruncated') !== 'true') return
      const token = textOf(page, 'NextContinuationToken')
      if (!token || token === query['continuation-token']) {
        throw new Problem('unavailable', 'the server lists only a part of the files')
      }
      query['continuation-token'] = token
    }
  }

  async read(name: string, start: number, end: number): Promise<Uint8Array> {
    const headers = { range: `bytes=${start}-${end - 1}` }
    const reply = await this.ask({ method: 'GET', name, headers, expectedBytes: end - start })
    if (reply.status !== 200 && reply.status !== 206) throw refusal(reply)
    const bytes = reply.status === 200 ? reply.bytes.slice(start, end) : reply.bytes
    if (bytes.length !== end - start) throw new Problem('unavailable', `${name} is cut short`)
    return bytes
  }

  async readWhole(name: string): Promise<{ bytes: Uint8Array; version: string } | undefined> {
    // A server that compresses its answer weakens the ETag, and then no condition is met by it.
    const reply = await this.ask({ method: 'GET', name, headers: { 'accept-encoding': 'identity' } })
    if (reply.code === 'NoSuchKey') return undefined
    if (reply.status !== 200) throw refusal(reply)
    return { bytes: reply.bytes, version: reply.headers.get('etag') ?? '' }
  }

  async write(name: string, body: Uint8Array, over?: string | null): Promise<string> {
    const headers: Record<string, string> = {
      'content-type': name.endsWith('.json') ? 'application/json' : 'application/vnd.apache.parquet',
    }
    if (this.takesConditions && over === null) headers['if-none-match'] = '*'
    if (this.takesConditions && over) headers['if-match'] = over
    const reply = await this.ask({ method: 'PUT', name, headers, body })
    if (reply.status === 200) return reply.headers.get('etag') ?? ''
    if (over !== undefined && reply.status === 501 && this.takesConditions) {
      this.takesConditions = false
      return this.write(name, body)
    }
    if (reply.status !== 412 && reply.code !== 'NoSuchKey') throw refusal(reply)
    // A try whose answer was lost may have gone through.
    const present = await this.readWhole(name)
    if (present && Buffer.compare(present.bytes, body) === 0) return present.version
    throw changedMeanwhile()
  }

  async remove(name: string): Promise<void> {
    const reply = await this.ask({ method: 'DELETE', name })
    if (reply.status >= 300 && reply.code !== 'NoSuchKey') throw refusal(reply)
  }

  /** Every one of our requests may be made twice. */
  private async ask(request: Request): Promise<Reply> {
    for (let tries = 1; ; tries++) {
      const reply = await this.askOnce(request)
      if (typeof reply !== 'string' && (tries === TRIES || !isPassing(reply))) return reply
      if (tries === TRIES) throw new Problem('unavailable', `the S3 server does not answer (${reply})`)
      await pause(backoff(tries - 1, RETRY_MS.first, RETRY_MS.most))
    }
  }

  /** Gives the reason if no whole answer came. */
  private async askOnce({ method, name, query, headers, body, expectedBytes }: Request): Promise<Reply | string> {
    const path = name === undefined ? '' : (this.prefix + name).split('/').map(encodeURIComponent).join('/')
    const search = Object.entries(query ?? {}).map(([key, value]) => `${key}=${encodeURIComponent(value)}`)
    const signed = await new AwsV4Signer({
      ...this.keys,
      service: 's3',
      method,
      url: this.url + path + (query ? `?${search.join('&')}` : ''),
      // With its hash signed, the server refuses a body that was damaged on the way.
      headers: { 'x-amz-content-sha256': hash('sha256', body ?? '') },
    }).sign()
    const timeoutMs = PATIENCE.ms + (body?.length ?? expectedBytes ?? 1e6) / PATIENCE.bytesPerMs
    try {
      return await withSignal({ timeoutMs }, async (signal) => {
        const all = { ...headers, ...Object.fromEntries(signed.headers) }
        const response = await fetch(signed.url, { method, headers: all, body, redirect: 'manual', signal })
        const bytes = new Uint8Array(await response.arrayBuffer())
        const code = response.ok ? undefined : textOf(rootOf(bytes), 'Code')?.match(/^\w{1,50}$/)?.[0]
        return { status: response.status, headers: response.headers, bytes, code }
      })
    } catch (error) {
      if (error instanceof DOMException) return 'timed out'
      if (error instanceof TypeError && error.cause) return codeOf(error.cause) ?? 'no connection'
      throw error
    }
  }
}
