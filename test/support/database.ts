import { inject, onTestFinished } from 'vitest'
import { createDatabase } from './postgres.js'

/** `{url, sql}` of a fresh database that lasts for the running test; migrated unless `empty`. */
export async function testDatabase(options?: { empty?: boolean }) {
  const database = await createDatabase(inject('postgresUrl'), options)
  onTestFinished(database.drop)
  return database
}
