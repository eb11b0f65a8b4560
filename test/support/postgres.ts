import { randomBytes } from 'node:crypto'
import { connect } from '../../src/store/database.js'
import { EmbeddedServer } from '../../src/store/embedded/server.js'
import { migrate } from '../../src/store/schema/migrations.js'
import { scratchFolder } from './scratch.js'

const TEMPLATE = 'relaysonde_template'
/** Each `drop database` and each checkpoint goes through all the buffers. */
const THROWAWAY = ['fsync = off', 'full_page_writes = off', `shared_buffers = '128MB'`]

export const withDatabaseName = (url: string, name: string) =>
  Object.assign(new URL(url), { pathname: `/${name}` }).href

export async function administer(url: string, statement: string) {
  const sql = connect(url, 1)
  await sql.unsafe(statement).finally(() => sql.end())
}

/** A server with a migrated template for `createDatabase`. `durable: false` spares tests the wait for the disk. */
export async function startPostgres({ durable = true } = {}) {
  const folder = scratchFolder()
  const server = new EmbeddedServer(folder.path)
  let url = await server.start()
  await administer(url, 'alter system set max_connections = 400')
  if (!durable) for (const setting of THROWAWAY) await administer(url, `alter system set ${setting}`)
  await server.stop()
  url = await server.start()
  await administer(url, `create database ${TEMPLATE}`)
  const template = connect(withDatabaseName(url, TEMPLATE), 2)
  await migrate(template, withDatabaseName(url, TEMPLATE)).finally(() => template.end())
  return {
    url,
    server,
    async stop() {
      await server.stop()
      folder.remove()
    },
  }
}

/** A fresh database on a server from `startPostgres`; migrated unless `empty`. */
export async function createDatabase(serverUrl: string, { empty = false } = {}) {
  const name = `test_${randomBytes(6).toString('hex')}`
  await administer(serverUrl, `create database ${name} template ${empty ? 'template0' : TEMPLATE} strategy file_copy`)
  const url = withDatabaseName(serverUrl, name)
  const sql = connect(url, 4)
  return {
    url,
    sql,
    async drop() {
      await sql.end({ timeout: 1 })
      await administer(serverUrl, `drop database ${name} with (force)`)
    },
  }
}
