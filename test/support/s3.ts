import { spawn } from 'node:child_process'
import { randomBytes } from 'node:crypto'
import { once } from 'node:events'
import { writeFileSync } from 'node:fs'
import { createServer } from 'node:net'
import { join } from 'node:path'
import { AwsClient } from 'aws4fetch'
import { pause } from '../../src/runtime/clock.js'
import { findProgram } from './programs.js'
import { scratchFolder } from './scratch.js'

export const WEED = findProgram('weed', 'that write a dataset to SeaweedFS')

const LISTENERS = ['master', 'volume', 'filer', 's3'].flatMap((part) => [`${part}.port`, `${part}.port.grpc`])

async function freePorts(count: number) {
  const servers = Array.from({ length: count }, () => createServer().listen(0, '127.0.0.1'))
  await Promise.all(servers.map((server) => once(server, 'listening')))
  const ports = servers.map((server) => server.address().port)
  await Promise.all(servers.map((server) => once(server.close(), 'close')))
  return ports
}

/** SeaweedFS as an S3 server with one user and one bucket. Every part of it listens on loopback, and reports to nobody. */
export async function startS3(bucket: string) {
  const folder = scratchFolder()
  const keys = { accessKeyId: 'tester', secretAccessKey: randomBytes(20).toString('hex') }
  const credentials = [{ accessKey: keys.accessKeyId, secretKey: keys.secretAccessKey }]
  const identity = { name: 'tester', credentials, actions: ['Admin', 'Read', 'Write', 'List'] }
  writeFileSync(join(folder.path, 's3.json'), JSON.stringify({ identities: [identity] }))
  const ports = await freePorts(LISTENERS.length)
  const flags = {
    ...Object.fromEntries(LISTENERS.map((name, index) => [name, ports[index]])),
    dir: '.',
    ip: '127.0.0.1',
    'ip.bind': '127.0.0.1',
    'master.telemetry': false,
    'master.telemetry.url': '',
    'master.peers': 'none',
    'master.volumeSizeLimitMB': 200,
    'volume.max': 30,
    'volume.minFreeSpace': 0,
    'filer.localSocket': join(folder.path, 'filer.sock'),
    s3: true,
    's3.config': 's3.json',
    's3.iam': false,
    's3.port.iceberg': 0,
    's3.localSocket': join(folder.path, 's3.sock'),
  }
  const args = ['server', ...Object.entries(flags).map(([name, value]) => `-${name}=${value}`)]
  const env = { HOME: folder.path, TMPDIR: folder.path }
  const child = spawn(WEED, args, { cwd: folder.path, env, stdio: ['ignore', 'ignore', 'pipe'] })
  let log = ''
  child.stderr.on('data', (text) => {
    log = (log + text).slice(-3000)
  })
  const exited = once(child, 'exit')

  const aws = { ...keys, region: 'us-east-1', endpoint: `http://127.0.0.1:${flags['s3.port']}` }
  const client = new AwsClient({ ...keys, service: 's3', region: aws.region, retries: 0 })
  const request = (path: string, init?: RequestInit) => client.fetch(`${aws.endpoint}/${path}`, init)
  const takes = (path: string, init: RequestInit) =>
    request(path, init).then(
      ({ ok }) => ok,
      () => false,
    )
  // It answers before it has room for a file.
  for (const [path, body] of [[bucket], [`${bucket}/ready`, 'x']]) {
    while (!(await takes(path, { method: 'PUT', body }))) {
      if (child.exitCode !== null) throw new Error(`SeaweedFS ended: ${log}`)
      await pause(100)
    }
  }

  return {
    aws,
    pid: child.pid,
    env: {
      AWS_ACCESS_KEY_ID: keys.accessKeyId,
      AWS_SECRET_ACCESS_KEY: keys.secretAccessKey,
      AWS_ENDPOINT_URL: aws.endpoint,
    },
    request,
    async stop() {
      child.kill('SIGKILL')
      await exited
      folder.remove()
    },
  }
}
