import { randomBytes } from 'node:crypto'
import { once } from 'node:events'
import { createServer } from 'node:http'
import { buffer } from 'node:stream/consumers'
import { beforeAll, describe, expect, onTestFinished, test } from 'vitest'
import { Bucket, bucketUrl } from '../../src/dataset/bucket.js'
import { chunks } from '../../src/runtime/chunks.js'
import { installation } from '../support/bot.js'
import { testContext } from '../support/context.js'
import { testDatabase } from '../support/database.js'
import { idsOf, makeEvent, makeEvents } from '../support/events.js'
import { startS3, WEED } from '../support/s3.js'
import { siteOf } from './site.js'

const KEYS = { accessKeyId: 'tester', secretAccessKey: 'not a real secret', region: 'us-east-1' }
const bytes = (text: string) => new TextEncoder().encode(text)

async function namesIn(bucket: Bucket, folder = '') {
  const names = []
  for await (const { name } of bucket.list(folder)) names.push(name)
  return names
}

/** A server that gives these answers in turn: `[status, body, headers]`, or 'hang up'. */
async function scripted(...answers) {
  const requests = []
  const server = createServer(async (request, response) => {
    requests.push({ url: request.url, headers: request.headers, body: String(await buffer(request)) })
    const answer = answers[Math.min(requests.length, answers.length) - 1]
    if (answer === 'hang up') request.socket.destroy()
    else response.writeHead(answer[0], answer[2]).end(answer[1])
  }).listen(0, '127.0.0.1')
  await once(server, 'listening')
  onTestFinished(() => void server.close().closeAllConnections())
  return {
    requests,
    bucket: new Bucket('bucket', 'p/', { ...KEYS, endpoint: `http://127.0.0.1:${server.address().port}` }),
  }
}

const error = (status: number, code: string, headers = {}) => [
  status,
  `<Error><Code>${code}</Code><Message>${KEYS.secretAccessKey}</Message></Error>`,
  headers,
]
const page = (keys: string[], token?: string) => [
  200,
  `<?xml version="1.0"?><ListBucketResult><IsTruncated>${token !== undefined}</IsTruncated>
    <NextContinuationToken>${token ?? ''}</NextContinuationToken>
    ${keys.map((key) => `<Contents><Key>${key}</Key><Size>1</Size></Contents>`).join('')}</ListBucketResult>`,
]

test('passing failures are tried again, with the whole body', async () => {
  const { bucket, requests } = await scripted(error(503, 'SlowDown'), 'hang up', error(400, 'RequestTimeout'), [200])
  await bucket.write('file', bytes('all of it'))
  expect(requests.map(({ body }) => body)).toEqual(Array(4).fill('all of it'))
})

test('a listing is followed through empty pages to its end, and one that cannot be is an error', async () => {
  const { bucket, requests } = await scripted(page(['p/', 'p/a&amp;b'], 'x+/='), page([], 'y'), page(['p/c']))
  expect(await namesIn(bucket)).toEqual(['a&b', 'c'])
  expect(requests[1].url).toBe('/bucket/?list-type=2&prefix=p%2F&continuation-token=x%2B%2F%3D')
  await expect(namesIn((await scripted(page(['p/a'], ''))).bucket)).rejects.toThrow('only a part')
  await expect(namesIn((await scripted([200, '<html>Welcome</html>'])).bucket)).rejects.toThrow('not answer as S3')
})

test('a commit whose answer was lost counts, and a server without conditions is written to without', async () => {
  const lost = await scripted('hang up', error(412, 'PreconditionFailed'), [200, 'new', { etag: '"2"' }])
  expect(await lost.bucket.write('dataset.json', bytes('new'), '"1"')).toBe('"2"')
  const plain = await scripted(error(501, 'NotImplemented'), [200])
  await plain.bucket.write('dataset.json', bytes('new'), '"1"')
  expect(plain.requests.map(({ headers }) => headers['if-match'])).toEqual(['"1"', undefined])
})

test.each([
  [
    error(301, 'PermanentRedirect', { 'x-amz-bucket-region': 'eu-west-1', location: '/elsewhere' }),
    'the bucket is in another region; set AWS_REGION to eu-west-1 (PermanentRedirect)',
  ],
  [error(507, 'XMinioStorageFull'), 'the bucket is full (XMinioStorageFull)'],
  [error(400, 'ExpiredToken'), 'AWS_SESSION_TOKEN is wrong or has expired (ExpiredToken)'],
  [[404, 'no such page'], 'the server refused a request (HTTP 404)'],
])('a refusal is put in our own words, and not tried again: %#', async (answer, message) => {
  const { bucket, requests } = await scripted(answer)
  await expect(bucket.readWhole('dataset.json')).rejects.toMatchObject({ message })
  expect(requests).toHaveLength(1)
})

test('the address follows from the environment, and without credentials nothing is asked', () => {
  expect(bucketUrl('nostr', { region: 'eu-west-1' })).toBe('https://nostr.s3.eu-west-1.amazonaws.com/')
  expect(bucketUrl('my.nostr', { region: 'us-east-1' })).toBe('https://s3.us-east-1.amazonaws.com/my.nostr/')
  expect(bucketUrl('nostr', { region: 'auto', endpoint: 'https://s3.example.com/s3/' })).toBe(
    'https://s3.example.com/s3/nostr/',
  )
  expect(() => bucketUrl('nostr', { region: 'auto', endpoint: 'localhost:9000' })).toThrow('AWS_ENDPOINT_URL')
  expect(() => new Bucket('nostr', '', { region: 'us-east-1' })).toThrow('set AWS_ACCESS_KEY_ID')
})

describe.skipIf(!WEED)('against SeaweedFS', () => {
  let s3: Awaited<ReturnType<typeof startS3>>
  beforeAll(async () => {
    s3 = await startS3('nostr')
    return s3.stop
  }, 120_000)

  test('a dataset is written, erased from and imported', async () => {
    const site = siteOf(await testContext())
    const order = { place: { bucket: 'nostr', prefix: 'my data+ü/' }, aws: s3.aws }
    const [deleted, ...events] = makeEvents(50)
    await site.store([deleted, ...events], 'wss://a.example.com/')
    await site.runAsBot(order)
    const deletion = makeEvent({ kind: 5, tags: [['e', deleted.id]] })
    await site.store([deletion])
    const { total } = await site.runAsBot(order)
    expect(total).toMatchObject({ events: 50, sightings: 49 })
    expect(await namesIn(new Bucket('nostr', order.place.prefix, s3.aws))).toHaveLength(total.files + 1)

    const { url, sql } = await testDatabase()
    const other = installation({ database: { url } }, s3.env)
    onTestFinished(other.remove)
    expect(await other.run(['import', 's3://nostr/my data+ü', '--strict'])).toMatchObject({ code: 0, stderr: '' })
    expect(idsOf(await sql`select encode(id, 'hex') as id from events`)).toEqual(idsOf([...events, deletion]))
  })

  test('wrong credentials, a missing bucket and a prefix that holds something else each say so', async () => {
    const site = siteOf(await testContext())
    const run = (bucket, aws = {}) => site.runAsBot({ place: { bucket, prefix: '' }, aws: { ...s3.aws, ...aws } })
    await expect(run('nostr', { secretAccessKey: 'wrong' })).rejects.toThrow('the credentials were refused')
    await expect(run('nostr', { accessKeyId: 'nobody' })).rejects.toThrow('the credentials were refused')
    await expect(run('missing')).rejects.toThrow('there is no such bucket')
    await expect(run('nostr')).rejects.toThrow('it holds something other than a dataset')
  })

  test('a file of the largest size goes up whole, and a condition is kept to', async () => {
    const bucket = new Bucket('nostr', 'large/', s3.aws)
    const content = Buffer.alloc(60e6, randomBytes(1001))
    await bucket.write('file', content)
    expect(Buffer.compare(await bucket.read('file', 59e6, 60e6), content.subarray(59e6))).toBe(0)
    const version = await bucket.write('small', bytes('one'), null)
    await expect(bucket.write('small', bytes('two'), null)).rejects.toThrow('meanwhile')
    await bucket.write('small', bytes('two'), version)
    await expect(bucket.write('small', bytes('three'), version)).rejects.toThrow('meanwhile')
  })

  test('more files than one page holds are all listed', async () => {
    const bucket = new Bucket('nostr', 'many/', s3.aws)
    const names = Array.from({ length: 1008 }, (_, index) => `events/month=2026-0${index % 3}/${index}`)
    for (const some of chunks(names, 16)) await Promise.all(some.map((name) => bucket.write(name, bytes(''))))
    expect((await namesIn(bucket, 'events/')).sort()).toEqual(names.sort())
  })
})
