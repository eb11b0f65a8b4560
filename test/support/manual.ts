import { readFileSync } from 'node:fs'

/** The code blocks in one language on a page of the manual. */
export function examplesIn(page: string, language: string) {
  const blocks = [...readFileSync(page, 'utf8').matchAll(/^```(\w*)\n([\s\S]*?)^```/gm)]
  return blocks.flatMap(([, name, code]) => (name === language ? code : []))
}
