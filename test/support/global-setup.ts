import { ensureBuilt } from '../../bin/build.js'
import { startPostgres } from './postgres.js'

export default async function setup(project) {
  await ensureBuilt()
  const postgres = await startPostgres({ durable: false })
  project.provide('postgresUrl', postgres.url)
  return postgres.stop
}
