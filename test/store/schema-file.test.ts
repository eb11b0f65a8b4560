import { readFileSync } from 'node:fs'
import { expect, test } from 'vitest'
import { currentSchema } from '../../scripts/schema-file.js'
import { testDatabase } from '../support/database.js'

test('docs/schema.sql is what the migrations add up to; if not, run "npm run schema"', async () => {
  const { sql } = await testDatabase()
  expect(readFileSync('docs/schema.sql', 'utf8')).toBe(await currentSchema(sql))
})
