import { readdirSync, readFileSync } from 'node:fs'
import { dirname, join } from 'node:path'
import { expect, test } from 'vitest'

const [, table] = /## Layout(.*?)\n## /s.exec(readFileSync('docs/architecture.md', 'utf8'))
const rows = [...table.matchAll(/^\| (`.*?) \|/gm)].map(([, cell]) => cell.replaceAll('`', '').split(', '))
const rowOf = (file) => rows.findIndex((places) => places.some((place) => `${file}/`.startsWith(`${place}/`)))
const files = ['src', 'handlers']
  .flatMap((folder) => readdirSync(folder, { recursive: true }).map((file) => join(folder, file)))
  .filter((file) => file.endsWith('.ts'))
const loads = files.flatMap((file) =>
  [...readFileSync(file, 'utf8').matchAll(/^(?:import|export) (?!type )[^']*?from '(\.[^']+)\.js'/gm)].map(
    ([, path]) => [file, `${join(dirname(file), path)}.ts`],
  ),
)

test("every source file has a place in the architecture's table, and loads code only from below it", () => {
  expect(loads.length).toBeGreaterThan(1000)
  expect(files.filter((file) => rowOf(file) < 0)).toEqual([])
  expect(loads.filter(([from, to]) => rowOf(to) < rowOf(from))).toEqual([])
})
