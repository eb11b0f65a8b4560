import { readdirSync } from 'node:fs'
import { expect, inject, onTestFinished, test } from 'vitest'
import { readState, writeState } from '../../src/store/cluster/service-state.js'
import { connect } from '../../src/store/database.js'
import { migrate, missingObjects } from '../../src/store/schema/migrations.js'
import { testDatabase } from '../support/database.js'
import { administer, withDatabaseName } from '../support/postgres.js'

test('processes that start together apply each migration once', async () => {
  const { sql, url } = await testDatabase({ empty: true })
  const applied = await Promise.all([1, 2, 3].map(() => migrate(sql, url)))
  expect(applied.flat()).toEqual(readdirSync('sql').sort())
  expect(await missingObjects(sql)).toEqual([])
})

test('what was dropped is named', async () => {
  const { sql } = await testDatabase()
  await sql`drop table leases`
  await sql`drop function insert_event`
  expect(await missingObjects(sql)).toEqual(['table leases', 'function insert_event'])
})

test('a schema from a later version is refused', async () => {
  const { sql, url } = await testDatabase()
  await sql`insert into migrations (version, name) values (999, '999_future.sql')`
  await expect(migrate(sql, url)).rejects.toThrow(/newer than this version.*999_future.sql.*upgrade Relaysonde/)
})

test('a database that is not UTF-8 is refused', async () => {
  await administer(inject('postgresUrl'), "create database latin encoding 'LATIN1' template template0")
  const url = withDatabaseName(inject('postgresUrl'), 'latin')
  const sql = connect(url, 1)
  onTestFinished(() => sql.end())
  await expect(migrate(sql, url)).rejects.toThrow(/encoding is LATIN1/)
})

test.each([['text'], [5], [{ a: [1, null] }], [[1, 2]]])('service state gives %j back', async (value) => {
  const { sql } = await testDatabase()
  await writeState(sql, 'a', 'k', 'older')
  await writeState(sql, 'a', 'k', value)
  expect(await readState(sql, 'a', 'k')).toEqual(value)
  expect(await readState(sql, 'b', 'k')).toBeUndefined()
})
