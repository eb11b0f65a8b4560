import { existsSync, readFileSync, statSync } from 'node:fs'
import { parseEnv } from 'node:util'
import { keepSecret } from '../runtime/secrets.js'
import { decodeText } from '../runtime/text.js'

/** For a dataset in a bucket. No file of Amazon's tools is read, and no service is asked for credentials. */
export interface AwsSettings {
  accessKeyId?: string
  secretAccessKey?: string
  sessionToken?: string
  region: string
  /** Of a server other than Amazon's. */
  endpoint?: string
}

/** What comes from environment variables. Secrets live here, apart from the config, which may be printed. */
export interface Environment {
  configFile?: string
  databaseUrl?: string
  privateKey?: string
  bunkerUrl?: string
  walletUrl?: string
  logLevel?: string
  aws: AwsSettings
}

function readDotEnv(file: string): NodeJS.Dict<string> {
  if (!existsSync(file) || !statSync(file).isFile()) return {}
  // Node 20's parser takes stray white space, and lines with no "=", for part of the next name.
  const lines = decodeText(readFileSync(file))
    .split('\n')
    .map((line) => line.trim().replace(/^(?:export\s+)?(\w+)\s*=\s*/, '$1='))
    .filter((line) => /^\w+=/.test(line))
  return Object.assign({}, ...lines.map((line) => parseEnv(line)))
}

/** Real variables win over the `.env` file. An empty one counts as not set. */
export function readEnvironment(variables: NodeJS.Dict<string> = process.env, file = '.env'): Environment {
  const saved = readDotEnv(file)
  const read = (...names: string[]): string | undefined =>
    [variables, saved].flatMap((source) => names.map((name) => source[name]?.trim())).find(Boolean)
  const environment = {
    configFile: read('RELAYSONDE_CONFIG'),
    databaseUrl: read('DATABASE_URL'),
    privateKey: read('NOSTR_PRIVATE_KEY', 'MONITOR_PRIVATE_KEY'),
    bunkerUrl: read('NOSTR_BUNKER_URL'),
    walletUrl: read('NWC_URL'),
    logLevel: read('LOG_LEVEL'),
    aws: {
      accessKeyId: read('AWS_ACCESS_KEY_ID'),
      secretAccessKey: read('AWS_SECRET_ACCESS_KEY'),
      sessionToken: read('AWS_SESSION_TOKEN'),
      region: read('AWS_REGION', 'AWS_DEFAULT_REGION') ?? 'us-east-1',
      endpoint: read('AWS_ENDPOINT_URL_S3', 'AWS_ENDPOINT_URL'),
    },
  }
  // The key's id is left out: it is never shown, and hiding one such as "relaysonde" would blank that word everywhere.
  for (const secret of [environment.aws.secretAccessKey, environment.aws.sessionToken]) keepSecret(secret ?? '')
  keepSecret(environment.privateKey ?? '')
  for (const url of [environment.bunkerUrl, environment.walletUrl])
    keepSecret(/secret=([^&]+)/.exec(url ?? '')?.[1] ?? '')
  return environment
}
