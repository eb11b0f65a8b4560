import { existsSync, readdirSync, readFileSync } from 'node:fs'
import { dirname, join } from 'node:path'
import { npubEncode } from 'nostr-tools/nip19'
import { expect, test } from 'vitest'
import { parse } from 'yaml'
import { buildConfig } from '../src/config/load.js'
import { makeKey } from './support/events.js'
import { examplesIn } from './support/manual.js'

const pages = ['README.md', ...readdirSync('docs').flatMap((name) => (name.endsWith('.md') ? `docs/${name}` : []))]
const anchorsIn = (page) =>
  [...readFileSync(page, 'utf8').matchAll(/^#+ (.*)/gm)].map(([, title]) =>
    title
      .toLowerCase()
      .replace(/[^\w -]/g, '')
      .replaceAll(' ', '-'),
  )

test('every link in the manual leads to a file and a heading', () => {
  const links = pages.flatMap((page) =>
    [...readFileSync(page, 'utf8').matchAll(/\]\((?!https?:)([^)#]*)#?([^)]*)\)/g)].map(([, file, anchor]) => ({
      page,
      target: file ? join(dirname(page), file) : page,
      anchor,
    })),
  )
  expect(links.length).toBeGreaterThan(50)
  expect(
    links.filter(({ target, anchor }) => !existsSync(target) || (anchor && !anchorsIn(target).includes(anchor))),
  ).toEqual([])
})

const configs = ['docs/configuration.md', 'docs/how-to.md'].flatMap((page) => examplesIn(page, 'yaml'))

test.each(configs)('example config %# is taken', (text) => {
  expect(buildConfig([parse(text.replace('npub1...', npubEncode(makeKey().pubkey)))])).not.toEqual(buildConfig([]))
})
