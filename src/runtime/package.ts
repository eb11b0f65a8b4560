import { existsSync, readFileSync } from 'node:fs'
import { dirname, join } from 'node:path'
import { fileURLToPath } from 'node:url'

// This file runs from src/ in tests and from dist/src/ otherwise, so the depth differs.
function findRoot(folder: string): string {
  return existsSync(join(folder, 'package.json')) ? folder : findRoot(dirname(folder))
}

const root = findRoot(dirname(fileURLToPath(import.meta.url)))

/** A file that ships with the package. Worker threads load their compiled file, under `dist/`. */
export function packagePath(...parts: string[]): string {
  return join(root, ...parts)
}

export const VERSION: string = JSON.parse(readFileSync(packagePath('package.json'), 'utf8')).version
